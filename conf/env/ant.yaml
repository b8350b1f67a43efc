defaults: [gym, _self_]
name: ant
id: Ant-v5
kwargs: # as in Ant-v4: 27 observations and no contact cost
  include_cfrc_ext_in_observation: false
  contact_cost_weight: 0.0
