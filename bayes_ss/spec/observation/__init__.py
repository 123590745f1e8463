"""How the state is observed: the contract, and a file for each law."""
