"""What results have in common: attributes, distributions and summaries."""
