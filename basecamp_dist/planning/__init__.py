"""Planning on a given model: backward induction, barycentric spanners, PBVI and finite-state controllers."""
