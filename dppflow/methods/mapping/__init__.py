"""Which loci drive which responses, and how surely."""
