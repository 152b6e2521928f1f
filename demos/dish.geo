// A block with the cavity of a dish, in millimetres. Export its surface with:
// gmsh -2 dish.geo -bin -o dish.stl
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 160, 120, 40};
Cone(2) = {60, 60, 15, 0, 0, 25, 28, 48};
Sphere(3) = {60, 60, -5, 28};
BooleanDifference(4) = { Volume{2}; Delete; }{ Volume{3}; Delete; };
Cone(5) = {132, 60, 30, 0, 0, 10, 10, 19};
BooleanDifference{ Volume{1}; Delete; }{ Volume{4, 5}; Delete; }
Mesh.MeshSizeFromCurvature = 40;
Mesh.MeshSizeExtendFromBoundary = 0;
