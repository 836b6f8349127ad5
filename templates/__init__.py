"""Jinja templates for generated code and documents."""
