"""The pivot kernel of Tang (2021): Metropolis-Hastings on the ordered bases of a dense tableau."""
