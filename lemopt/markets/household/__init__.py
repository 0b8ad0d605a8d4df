"""Households turn scenarios of price, load and PV into bid and offer curves."""
