"""Damped waves under white sensor noise, fitted by maximum likelihood."""
