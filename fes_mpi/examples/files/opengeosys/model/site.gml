<?xml version="1.0" encoding="UTF-8"?>
<OpenGeoSysGLI>
  <name>site</name>
  <points>
    <point id="0" x="0" y="0" z="0"/>
    <point id="1" x="0" y="600" z="0"/>
    <point id="2" x="1000" y="0" z="0"/>
    <point id="3" x="1000" y="600" z="0"/>
    <point id="4" x="300" y="300" z="0" name="pump"/>
    <point id="5" x="700" y="300" z="0" name="pit"/>
  </points>
  <polylines>
    <polyline id="0" name="west"><pnt>0</pnt><pnt>1</pnt></polyline>
    <polyline id="1" name="east"><pnt>2</pnt><pnt>3</pnt></polyline>
  </polylines>
</OpenGeoSysGLI>
