"""The grid market on a balanced feeder, with a price at every bus."""
