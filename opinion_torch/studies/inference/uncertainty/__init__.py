"""How sure a fit is: the linearised fit, profiles, overdispersion and the bootstrap."""
