"""What needs many more fits: profiles, the bootstrap and its bands, and cross-validation."""
