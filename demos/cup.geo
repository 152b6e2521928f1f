// A block with the cavity of a cup, in millimetres: 66 wide and 50 deep, with a draft of 5 degrees.
// Write cup.step with: gmsh -0 cup.geo -o cup.step
SetFactory("OpenCASCADE");
Cone(1) = {0, 0, 0, 0, 0, -50, 33, 33 - 50 * Tan(5 * Pi / 180)};
Fillet{1}{1}{4}
Box(2) = {-45, -45, -56, 90, 90, 56};
BooleanDifference{ Volume{2}; Delete; }{ Volume{1}; Delete; }
