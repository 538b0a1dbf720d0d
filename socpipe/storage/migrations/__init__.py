"""What earlier releases stored, as today's code needs it. Nothing here writes."""
