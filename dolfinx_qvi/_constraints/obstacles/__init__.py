"""Contact with a rigid body in space, whose shape is a level set or a surface of triangles."""
