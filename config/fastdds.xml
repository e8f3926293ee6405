<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS on a robot, for Humble and Jazzy: its two usual transports, each with one change.
  It is read from the path in FASTRTPS_DEFAULT_PROFILES_FILE.
  Never use it with ROS_LOCALHOST_ONLY=1 on Humble, where its UDP would still reach the network.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>memory</transport_id>
      <type>SHM</type>
      <!-- A publisher's segment holds what its readers have yet to fetch. The usual 512 KiB is
           less than one 640x480 colour image; this is nine, or one of 1920x1080. -->
      <segment_size>8388608</segment_size>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>network</transport_id>
      <type>UDPv4</type>
      <!-- How many processes are called on each static peer. The usual 4 may leave out its
           localizer. -->
      <maxInitialPeersRange>12</maxInitialPeersRange>
    </transport_descriptor>
  </transport_descriptors>

  <participant profile_name="lie_ekf" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>memory</transport_id>
        <transport_id>network</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
