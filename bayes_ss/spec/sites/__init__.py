"""The spatial model: its declaration, its moments, its density and its paths."""
