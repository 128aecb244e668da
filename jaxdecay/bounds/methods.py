"""The old home of `Setting`, until approximate/reach.py imports it from its new one."""

from jaxdecay.inequalities.setting import Setting

__all__ = ["Setting"]
