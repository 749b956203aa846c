from jaxquad._cli import main

raise SystemExit(main())
