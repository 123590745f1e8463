"""One index from many sites or species."""
