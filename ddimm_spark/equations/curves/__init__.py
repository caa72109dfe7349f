"""Coefficients that change with time: βₖ(t) = B(t) θₖ, without forming the columns xₖ B(t)."""
