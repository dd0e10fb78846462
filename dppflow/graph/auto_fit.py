from dppflow.graph.paper_fit import cross_validate, supports  # noqa
