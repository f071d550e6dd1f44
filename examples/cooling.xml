<?xml version="1.0"?>
<!-- A made-up cooling system. Each probability is that of a failure on demand. -->
<opsa-mef name="cooling">
  <define-fault-tree name="cooling">
    <define-gate name="no-cooling">
      <or>
        <basic-event name="tank-leaks"/>
        <gate name="too-little-flow"/>
        <gate name="never-started"/>
      </or>
    </define-gate>
    <define-gate name="too-little-flow">
      <atleast min="2">
        <gate name="train-a"/>
        <gate name="train-b"/>
        <gate name="train-c"/>
      </atleast>
    </define-gate>
    <define-gate name="train-a">
      <or><basic-event name="pump-a"/><basic-event name="valve-a"/><gate name="bus-1"/></or>
    </define-gate>
    <define-gate name="train-b">
      <or><basic-event name="pump-b"/><basic-event name="valve-b"/><gate name="bus-1"/></or>
    </define-gate>
    <define-gate name="train-c">
      <or><basic-event name="pump-c"/><basic-event name="valve-c"/><gate name="bus-2"/></or>
    </define-gate>
    <define-gate name="bus-1">
      <and><basic-event name="grid"/><basic-event name="diesel-1"/></and>
    </define-gate>
    <define-gate name="bus-2">
      <and><basic-event name="grid"/><basic-event name="diesel-2"/></and>
    </define-gate>
    <define-gate name="never-started">
      <and><basic-event name="sensor"/><basic-event name="operator"/></and>
    </define-gate>
  </define-fault-tree>
  <model-data>
    <define-parameter name="valve"><float value="1e-3"/></define-parameter>
    <define-parameter name="diesel"><float value="0.03"/></define-parameter>
    <define-basic-event name="tank-leaks"><float value="1e-5"/></define-basic-event>
    <define-basic-event name="pump-a"><float value="4e-3"/></define-basic-event>
    <define-basic-event name="pump-b"><float value="5e-3"/></define-basic-event>
    <define-basic-event name="pump-c"><float value="8e-3"/></define-basic-event>
    <define-basic-event name="valve-a"><parameter name="valve"/></define-basic-event>
    <define-basic-event name="valve-b"><parameter name="valve"/></define-basic-event>
    <define-basic-event name="valve-c"><parameter name="valve"/></define-basic-event>
    <define-basic-event name="grid"><float value="0.01"/></define-basic-event>
    <define-basic-event name="diesel-1"><parameter name="diesel"/></define-basic-event>
    <define-basic-event name="diesel-2"><parameter name="diesel"/></define-basic-event>
    <define-basic-event name="sensor"><float value="1e-3"/></define-basic-event>
    <define-basic-event name="operator"><float value="0.05"/></define-basic-event>
  </model-data>
</opsa-mef>
