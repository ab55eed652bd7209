"""Domains turn scores into marginals: independent simplices, a chain, or a tree."""
