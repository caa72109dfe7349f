"""From files and tables to cells: sources, layouts, the formula, the plan and the cut."""
