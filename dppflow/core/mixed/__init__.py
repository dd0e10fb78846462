"""The noise of related samples: kinship, REML and each response's null model."""
