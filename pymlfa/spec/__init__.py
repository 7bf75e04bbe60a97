"""What a model is: its text, its parameter table and its priors."""
