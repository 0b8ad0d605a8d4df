"""The two-level peer-to-peer market: chosen partners first, then welfare."""
