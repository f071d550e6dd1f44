<?xml version="1.0"?>
<!-- A made-up cooling system. Pumps and diesels fail at a rate per hour, and the rest on demand. -->
<opsa-mef name="cooling">
  <define-initiating-event name="trip" event-tree="after-a-trip"/>
  <define-event-tree name="after-a-trip">
    <define-functional-event name="cooling"/>
    <define-functional-event name="backup"/>
    <define-sequence name="safe"/>
    <define-sequence name="on-backup"/>
    <define-sequence name="core-damage"/>
    <initial-state>
      <fork functional-event="cooling">
        <path state="works">
          <collect-formula><not><gate name="no-cooling"/></not></collect-formula>
          <sequence name="safe"/>
        </path>
        <path state="fails">
          <collect-formula><gate name="no-cooling"/></collect-formula>
          <fork functional-event="backup">
            <path state="works">
              <collect-formula><not><gate name="no-backup"/></not></collect-formula>
              <sequence name="on-backup"/>
            </path>
            <path state="fails">
              <collect-formula><gate name="no-backup"/></collect-formula>
              <sequence name="core-damage"/>
            </path>
          </fork>
        </path>
      </fork>
    </initial-state>
  </define-event-tree>
  <define-fault-tree name="backup">
    <define-gate name="no-backup">
      <or><basic-event name="fire-pump"/><basic-event name="operator"/><gate name="bus-2"/></or>
    </define-gate>
  </define-fault-tree>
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
    <define-parameter name="valve">
      <lognormal-deviate><float value="1e-3"/><float value="3"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="pump-rate">
      <lognormal-deviate><float value="2e-5"/><float value="5"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="diesel-rate">
      <lognormal-deviate><float value="8e-4"/><float value="3"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="pump">
      <exponential><parameter name="pump-rate"/><system-mission-time/></exponential>
    </define-parameter>
    <define-parameter name="diesel">
      <exponential><parameter name="diesel-rate"/><system-mission-time/></exponential>
    </define-parameter>
    <define-basic-event name="tank-leaks"><float value="1e-5"/></define-basic-event>
    <define-basic-event name="pump-a"><parameter name="pump"/></define-basic-event>
    <define-basic-event name="pump-b"><parameter name="pump"/></define-basic-event>
    <define-basic-event name="pump-c"><parameter name="pump"/></define-basic-event>
    <define-basic-event name="valve-a"><parameter name="valve"/></define-basic-event>
    <define-basic-event name="valve-b"><parameter name="valve"/></define-basic-event>
    <define-basic-event name="valve-c"><parameter name="valve"/></define-basic-event>
    <define-basic-event name="grid"><float value="0.01"/></define-basic-event>
    <define-basic-event name="diesel-1"><parameter name="diesel"/></define-basic-event>
    <define-basic-event name="diesel-2"><parameter name="diesel"/></define-basic-event>
    <define-basic-event name="fire-pump"><float value="0.02"/></define-basic-event>
    <define-basic-event name="sensor"><float value="1e-3"/></define-basic-event>
    <define-basic-event name="operator"><float value="0.05"/></define-basic-event>
  </model-data>
</opsa-mef>
