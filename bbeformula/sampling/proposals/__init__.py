"""Where the posterior lies, and the distribution from which the sampler proposes."""
