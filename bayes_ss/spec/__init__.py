"""What a model is: its parameters, transition, observation and priors."""
