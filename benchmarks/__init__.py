"""Measurements behind the manual's figures. Run each from the repository root: python -m benchmarks.NAME"""
