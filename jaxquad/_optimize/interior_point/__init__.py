"""The interior-point method, which solves any problem whose losses have a structure."""
