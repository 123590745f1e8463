"""NUTS by nutpie, and the targets that it runs on."""
