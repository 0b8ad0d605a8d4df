"""The grid market on any AC network: unbalanced, four-wire or meshed."""
