"""Where agents live and how their messages move. Engines count, inject faults and watch."""
