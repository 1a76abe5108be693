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
SURVEYS = """iso3,year,case_type,sex,age_group,area_type,prev,prev_lo,prev_hi,is_national,participants
NAM,2023,b,a,15plus,a,400.5,300,520,1,30000
NAM,2023,b,m,15plus,a,600,450,800,1,14000
NAM,2023,b,a,15plus,u,500,350,700,1,30000
NAM,2023,b,a,65plus,a,900,,,1,30000
NAM,2023,s,a,15plus,a,150,100,200,1,30000
NAM,2023,a,a,all,a,380,280,480,1,30000
NAM,2005,b,a,10plus,a,700,600,800,1,9000
NAM,2010,b,a,15plus,a,990,800,1200,0,2000
"""
SYMPTOMS = """iso3,year,case_type,sex,age_group,screen_group,cases
NAM,2023,b,a,15plus,all,105
NAM,2023,b,a,15plus,cxr_abn_only,60
NAM,2023,b,a,15plus,symptomatic,40
NAM,2023,s,a,15plus,cxr_abn_only,10
"""
INFECTION = """iso3,year,AGE,N,ARI,ARI_lo,ARI_hi
NAM,2006,5-9,1000,1.5,1.2,1.8
NAM,2006,10-14,1000,2.5,2.1,2.9
NAM,1996,5-9,1000,,0,0.6
"""
HIV = "Country Name,Country Code,Year,Value\nNamibia,NAM,1985,0.1\nNamibia,NAM,2020,11.5\nWorld,WLD,2020,0.7\n"
ART = "Country,2010,2011,2012\nNamibia,41 [38 - 45],... [... - ...],>98 [90 - >98]\nGlobal,25 [20 - 30],,\n"
PEOPLE_WITH_HIV = "Country,1990,2010\nNamibia,<100 [<100 - <200],180 000 [160 000 - 200 000]\n"
HOUSEHOLDS = "iso3,year,e_hh_size,e_hh_contacts,newinc_con_prevtx\nNAM,2023,4.25,16000,4000\n"
FINANCE = (
    "iso3,year,budget_cpp_dstb,exp_cpp_dstb,exp_tot,rcvd_tot_gf\nNAM,2023,45,0,9500000,2500000\n"
)
UNDERWEIGHT = "iso3,year,value,lo,hi\nNAM,2022,12.5,10,15\n"
_FIVES = range(0, 76, 5)
CONTACTS = f"iso3,age,{','.join(f'with_{age}' for age in _FIVES)}\n" + "".join(
    f"NAM,{own},{','.join(str(1 + own + other / 100) for other in _FIVES)}\n" for own in _FIVES
)


def un_files(years=range(1950, 2051, 5)):
    """The UN's three CSV files, for a country of 2.1 million with 100,000 in each group."""
    head = "LocID,ISO3_code,Location,Variant,Time"
    places = [("516,NAM,Namibia", 1), ("954,,Micronesia", 9)]
    starts = [(f"{place},Medium,{year}", k) for place, k in places for year in years]
    groups = [(f"{age}-{age + 4}" if age < 100 else "100+", age) for age in range(0, 101, 5)]
    return {
        "indicators": f"{head},Births,CBR,CNMR\n"
        + "".join(f"{start},{63.5 * k},30.25,-2\n" for start, k in starts),
        "people": f"{head},AgeGrp,AgeGrpStart,PopMale,PopFemale,PopTotal\n"
        + "".join(
            f"{start},{group},{age},{45 * k},{55 * k},{100 * k}\n"
            for start, k in starts
            for group, age in groups
        ),
        "life": f"{head},Sex,AgeGrpStart,mx\n"
        + "".join(
            f"{start},{sex},{age},{(age + 1) * factor / 10000}\n"
            for start, _ in starts
            for sex, factor in (("Male", 3), ("Total", 2))
            for age in (0, 1, *range(5, 101, 5))
        ),
    }


EVERYTHING = {
    "burden": BURDEN,
    "resistance": RESISTANCE,
    "outcomes": OUTCOMES,
    "notifications": NOTIFICATIONS,
    "surveillance": SURVEILLANCE,
    "ages": AGES,
    "surveys": SURVEYS,
    "symptoms": SYMPTOMS,
    "infection": INFECTION,
    "hiv_prevalence": HIV,
    "art_coverage": ART,
    "living_with_hiv": PEOPLE_WITH_HIV,
    "households": HOUSEHOLDS,
    "finance": FINANCE,
    "underweight": UNDERWEIGHT,
    "contacts": CONTACTS,
    **un_files(),
}


def folder_of(path, **files):
    path.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (path / f"{name}.csv").write_text(text, "utf-8")
    return path


def rows(table, name):
    """The figures in the rows whose first cell is `name`."""
    return table[table.iloc[:, 0] == name].to_numpy()[:, 1:].tolist()


def said(targets, words):
    return any(words in sentence for sentence in (*targets.account, *targets.notes))
