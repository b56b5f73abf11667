"""Domains of images: folders and other sources, streaming, training, and the saved model."""
