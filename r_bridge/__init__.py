"""Bridges between dppflow and R."""
