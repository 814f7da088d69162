"""Making the most of a small `max_calls`: where the calls go, and the answer that they give."""
