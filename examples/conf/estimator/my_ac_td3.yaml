plugin: my_rules
name: my_ac_td3
