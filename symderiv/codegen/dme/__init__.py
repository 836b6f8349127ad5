"""The module of a DME system. All but writer.py and distances.py are copied into it."""
