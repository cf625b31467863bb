"""What a model learns from its training table: levels, scaling, knots, rotations and priors."""
