"""Small tables with made-up figures, in the shape of WHO's."""

BURDEN = """country,iso2,iso3,iso_numeric,year,e_pop_num,e_inc_100k,e_inc_100k_lo,e_inc_100k_hi,e_mort_100k,e_mort_100k_lo,e_mort_100k_hi,c_newinc_100k
Namibia,NA,NAM,516,2022,2500000,1200,900,1500,60.5,40,81.25,300
Namibia,NA,NAM,516,2023,2600000,450,310,620,55,35.5,80,
Côte d'Ivoire,CI,CIV,384,2023,31000000,120,80,170,20,12,30,70
"China, Hong Kong SAR",HK,HKG,344,2023,7400000,50,43,58,2.1,2.1,2.1,44
Democratic People's Republic of Korea,KP,PRK,408,2023,26000000,,,,,,,310
"""
RESISTANCE = """country,iso3,year,e_rr_pct_new,e_rr_pct_new_lo,e_rr_pct_new_hi,e_rr_pct_ret,e_rr_pct_ret_lo,e_rr_pct_ret_hi
Namibia,NAM,2023,4.5,4,5,9,8,10
"""
OUTCOMES = """iso3,year,newrel_coh,newrel_succ,newrel_fail,newrel_lost
NAM,2021,1000,880,20,60
NAM,2022,3000,2620,80,100
"""
NOTIFICATIONS = """iso3,year,c_newinc,new_labconf,new_clindx,new_ep,rdst_new
NAM,2022,7500,4000,500,500,2000
"""
SURVEILLANCE = "iso3,year,r_rlt_new,r_rlt_ret\nNAM,2022,2500,100\n"
AGES = "iso3,year,age_group,sex,risk_factor,best,lo,hi\nNAM,2023,0-4,a,all,260,130,520\nNAM,2023,0-4,f,all,100,50,200\n"
