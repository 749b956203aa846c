"""Selection, roots, convex search and small linear algebra."""
