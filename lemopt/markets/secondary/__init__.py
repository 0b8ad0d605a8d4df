"""The secondary market: each operator shares its set point among the assets at its bus."""
