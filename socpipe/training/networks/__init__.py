"""Neural networks as torch trains them."""
