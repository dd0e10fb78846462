"""Fine-mapping of many responses: one prior, one objective, its search, and credible sets."""
