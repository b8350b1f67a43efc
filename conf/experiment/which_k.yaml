# @package _global_
# Which K suits which finite task, and how do the rival estimators compare?
# A K below 1 is a share of the actions. Before Gymnasium 1.3, Taxi is Taxi-v3.
trials: 200
eval:
  every: 500
hydra:
  sweeper:
    params:
      algo: ac_cdq
      estimator: action_candidate,action_intersection,ensemble_double,order_statistic,single,double
      k: 2,0.25,0.5,0.75,all
      env: gridworld,one_state,gym
      env.size: 3,4,5,6
      env.arms: 10,20,40,80
      env.id: FrozenLake-v1,CliffWalking-v1,Taxi-v4
