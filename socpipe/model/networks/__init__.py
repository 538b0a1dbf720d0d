"""Neural networks: trained with torch, run by compiled loops."""
