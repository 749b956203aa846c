"""The drawing code behind `jaxquad.plot`."""
