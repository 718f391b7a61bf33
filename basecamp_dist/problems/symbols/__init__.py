"""How a problem's actions and observations are numbered as symbols."""
