PRAGMA application_id = 1382119015;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE names (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
INSERT INTO "names" VALUES(1,'Hall');
INSERT INTO "names" VALUES(2,'Küche');
INSERT INTO "names" VALUES(3,'Attic');
CREATE TABLE results (
    id INTEGER PRIMARY KEY AUTOINCREMENT, level INTEGER NOT NULL, checksum INTEGER NOT NULL,
    time REAL NOT NULL, number INTEGER NOT NULL, turn TEXT, operation TEXT NOT NULL,
    summarised INTEGER NOT NULL, withheld INTEGER NOT NULL, seconds REAL NOT NULL,
    size INTEGER NOT NULL, missing INTEGER NOT NULL, absent TEXT NOT NULL,
    left_out TEXT NOT NULL, fields TEXT NOT NULL, UNIQUE (time, number));
INSERT INTO "results" VALUES(1,11,3942970075,1798726232.854,1,'0','average',0,0,0.011662,3,0,'','[]','{"": 20.0}');
INSERT INTO "results" VALUES(2,11,1106367076,1798726232.889,2,'1','average',0,0,0.029202,3,0,'','[]','{"": 21.0}');
INSERT INTO "results" VALUES(3,11,2179175254,1798726232.921,3,'2','average',0,0,0.025767,3,0,'','[]','{"": 35.0}');
INSERT INTO "results" VALUES(4,0,3355938001,1798726232.958,4,'3','average',0,0,0.019718,3,0,'','[]','{"": 22.0}');
INSERT INTO "results" VALUES(5,11,950520134,1798726232.983,5,'4','average',0,0,0.023015,3,0,'','[]','{"": 5.0}');
INSERT INTO "results" VALUES(6,2,3480838265,1798726233.008,6,'5','average',0,0,0.021022,3,0,'','[]','{"": 23.0}');
INSERT INTO "results" VALUES(7,11,4103290262,1798726237.524,7,'6','average',0,0,0.000678,2,1,'3','[[3, "Attic", "late"]]','{"": 12.5}');
INSERT INTO "results" VALUES(8,11,1933238282,1798726241.55,8,'(7, 0)','average',0,0,0.006612,3,0,'','[]','{"t": 0.2, "volts.0": 231.0, "volts.1": -2.0}');
INSERT INTO "results" VALUES(9,11,419714329,1798726241.563,9,'(7, 1)','sum',0,0,0.007598,3,0,'','[]','{"": 6.0}');
CREATE TABLE ring (name TEXT NOT NULL);
INSERT INTO "ring" VALUES('default');
CREATE INDEX results_by_level ON results (level, time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('results',9);
COMMIT;
