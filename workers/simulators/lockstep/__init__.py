"""Compiled simulators without tables, whose episodes advance side by side.

Their dynamics are called a *world*, which is either a user's functions or a factored model.
"""
