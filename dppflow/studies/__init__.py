"""Simulated genetic studies with a known answer, and their files."""
