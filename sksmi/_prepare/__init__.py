"""The one way in: from the arguments of any ``fit`` to an analysis on imputed data sets."""
