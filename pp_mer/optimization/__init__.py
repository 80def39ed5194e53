"""Mixed-integer programs as matrices: solvers, branch and bound, status and gap. It knows no power systems."""
