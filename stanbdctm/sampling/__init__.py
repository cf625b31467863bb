"""From a program to draws: a pilot approximates the posterior, and a sampler sets out from it."""
