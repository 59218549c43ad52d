"""Method `relaxed`: the cone relaxation of Nazir et al., then their exact AC stage."""
