"""How steady states and cycles change with one parameter or two, by continuation."""
